"""Reading a .cbp file with numpy alone. These modules, joined into one, are the unpack.py that users ship."""
