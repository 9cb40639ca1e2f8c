"""What `export --format web` adds to the C runtime."""
