"""A reader for each format. Those with named columns meet in `tables`."""
