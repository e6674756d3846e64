"""Float64 work for a caller whose default is float32."""
