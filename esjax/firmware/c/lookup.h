static inline int esjax_choose(const esjax_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    uint32_t row = esjax_rows[esjax_state(slot)];
#ifdef ESJAX_UNSEEN
    if (row == ESJAX_UNSEEN) {
        esjax_greedy(slot, random, action);
        return 0;
    }
#endif
    esjax_follow(slot, row, random, action);
    return 1;
}
