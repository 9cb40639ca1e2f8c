"""The command line. Modules that need torch, numpy or rich are imported by the commands that use them."""
