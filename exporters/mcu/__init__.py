"""What `export --format mcu` adds to the C runtime."""
