"""From a data folder, in any of the usual layouts, to labelled images."""
