"""Lines of comma-separated fields, as RAW files and the cost tables beside them have."""
