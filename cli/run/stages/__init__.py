"""The six stages. Each module has perform(context), which writes its files and returns its record."""
