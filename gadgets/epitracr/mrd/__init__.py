"""The MRD format: header, wire codec, file readers and writers. Nothing here touches a socket."""
