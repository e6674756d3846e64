"""Reading, copying and running jaxprs."""
