static inline int esjax_act(const uint32_t *queues, uint32_t energy, uint32_t context,
                            uint32_t (*random)(void), uint32_t *action) {
    uint8_t modes[ESJAX_NODES], channels[ESJAX_NODES];
    uint32_t i;
    esjax_slot slot;
    esjax_read(&slot, queues, energy);
    for (i = 0; i < ESJAX_NODES; i++) modes[i] = channels[i] = 0;
    slot.modes = modes;
    slot.channels = channels;
    slot.context = context;
    ESJAX_SPLIT_CONTEXT
    return esjax_choose(&slot, random, action);
}
