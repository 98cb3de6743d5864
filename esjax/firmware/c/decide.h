static inline int esjax_decide(const uint32_t *queues, uint32_t energy, uint32_t harvest,
                               const uint8_t *modes, const uint8_t *channels,
                               uint32_t (*random)(void), uint32_t *action) {
    esjax_slot slot;
    esjax_read(&slot, queues, energy);
    slot.harvest = harvest;
    slot.modes = modes;
    slot.channels = channels;
    return esjax_choose(&slot, random, action);
}
