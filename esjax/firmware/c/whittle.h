/* Serves age nodes by falling Whittle index, until the turns run out or the next is too dear. */
static inline int esjax_choose(const esjax_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    uint64_t indices[ESJAX_NODES];
    uint32_t left = slot->energy, turn, i;
    (void)random;
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t cell = ESJAX_FIRST_STATE(i) + esjax_channel(slot, i);
        uint64_t age = slot->queues[i], need = esjax_levels(esjax_row(slot, i) + 1);
        indices[i] = age * (age * ESJAX_SQUARE(cell) + ESJAX_LINEAR(cell));
        if (need == 0 || indices[i] <= need * ESJAX_PRICE(0)) indices[i] = 0;
        action[i] = 0;
    }
    for (turn = 0; turn < ESJAX_SENDERS; turn++) {
        uint32_t best = 0, need;
        for (i = 1; i < ESJAX_NODES; i++)
            if (indices[i] > indices[best]) best = i;
        need = esjax_levels(esjax_row(slot, best) + 1);
        if (indices[best] == 0 || need > left) break;
        indices[best] = 0;
        action[best] = need;
        left -= need;
    }
    return 1;
}
