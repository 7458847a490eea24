"""Readers and writers. Readers hand on the types of `data`. Nothing here touches a socket."""
