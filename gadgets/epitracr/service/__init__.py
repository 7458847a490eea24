"""What drives the chain: file runs, the server, the Gadgetron bridge, the replay client and batches."""
