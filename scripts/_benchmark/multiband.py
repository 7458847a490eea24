def multiband(b): return []
