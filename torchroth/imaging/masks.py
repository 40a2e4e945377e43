def correct(space, readings, masks, traits):
    global LAST
    LAST=(space,readings,masks,traits)
    return readings, 0
