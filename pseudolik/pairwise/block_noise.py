def block_noise(*a):
    return None
