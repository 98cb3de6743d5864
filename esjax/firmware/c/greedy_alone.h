static inline int esjax_choose(const esjax_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    esjax_greedy(slot, random, action);
    return 1;
}
