def multiband(b):
    return []
