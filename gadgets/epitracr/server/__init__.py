"""The MRD server, the Gadgetron bridge and the replay client."""
