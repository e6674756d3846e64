"""The interval, its first-order form, and outward rounding."""
