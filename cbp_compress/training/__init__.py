"""The trainer behind the command line: CBP on an image classifier, with a teacher and a budget."""
