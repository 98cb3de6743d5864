static inline uint32_t esjax_state(const esjax_slot *slot) {
    uint32_t state = slot->context % ESJAX_TABLE_CONTEXTS, i;
    for (i = 0; i < ESJAX_NODES; i++) state = state * (ESJAX_BUFFER(i) + 1) + slot->queues[i];
    return state * ((uint32_t)ESJAX_ENERGY_BUFFER + 1) + slot->energy;
}

static inline void esjax_follow(const esjax_slot *slot, uint32_t row, uint32_t (*random)(void),
                                uint32_t *action) {
    uint32_t senders = 0, i;
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t asked = esjax_actions(row * ESJAX_NODES + i);
        senders += asked > 0;
        action[i] = senders <= ESJAX_SENDERS ? esjax_least(asked, ESJAX_PEAK(i)) : 0;
    }
    (void)slot;
    (void)random;
}
