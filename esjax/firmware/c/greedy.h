static inline uint32_t esjax_cell(const esjax_slot *slot, uint32_t node) {
    return esjax_curve(slot, node) * ((uint32_t)ESJAX_DATA_BUFFER + 1) + slot->queues[node];
}

/* A node's chance of each unit, up to a factor. `top` is the largest logarithm of a need. */
static inline uint64_t esjax_claim(const esjax_slot *slot, uint32_t node, uint32_t top) {
    uint32_t cell = esjax_cell(slot, node);
    if (esjax_need(cell) == 0) return 0;
#if ESJAX_BY_REQUIREMENT
    return esjax_scaled(ESJAX_PRIORITY(node),
                        20 * ESJAX_ONE - 256 * (int32_t)esjax_least(top - esjax_log_need(cell), 16384));
#else
    (void)top;
    return (uint64_t)ESJAX_PRIORITY(node) * slot->queues[node];
#endif
}

/* Spends what it takes to empty every queue, or all there is, each unit going to a random node. */
static inline void esjax_greedy(const esjax_slot *slot, uint32_t (*random)(void),
                                uint32_t *action) {
    uint32_t ends[ESJAX_NODES], units = 0, top = 0, excess = 0, shift = 0, i;
    uint64_t total = 0, running = 0;
#if ESJAX_SENDERS < ESJAX_NODES /* only the longest weighted queues take part */
    esjax_slot senders = *slot;
    int64_t scores[ESJAX_NODES];
    uint8_t has_turn[ESJAX_NODES];
    for (i = 0; i < ESJAX_NODES; i++)
        scores[i] = esjax_need(esjax_cell(slot, i)) ? (int64_t)ESJAX_PRIORITY(i) * slot->queues[i] : 0;
    esjax_choose_senders(scores, has_turn);
    for (i = 0; i < ESJAX_NODES; i++) senders.queues[i] *= has_turn[i];
    slot = &senders;
#endif
    for (i = 0; i < ESJAX_NODES; i++) {
        action[i] = 0;
        units += esjax_need(esjax_cell(slot, i));
#if ESJAX_BY_REQUIREMENT
        if (esjax_log_need(esjax_cell(slot, i)) > top) top = esjax_log_need(esjax_cell(slot, i));
#endif
    }
    for (i = 0; i < ESJAX_NODES; i++) total += esjax_claim(slot, i, top);
    if (total == 0) return;
    while (total >> shift >> 32) shift++;
    for (i = 0; i < ESJAX_NODES; i++) {
        running += esjax_claim(slot, i, top);
        ends[i] = (uint32_t)(running >> shift);
    }
    for (units = esjax_least(units, slot->energy); units > 0; units--) {
        uint32_t point = (uint32_t)(((uint64_t)random() * ends[ESJAX_NODES - 1]) >> 32);
        for (i = 0; i + 1 < ESJAX_NODES && point >= ends[i];) i++;
        if (action[i] < ESJAX_PEAK(i)) action[i]++;
        else excess++;
    }
    /* What passed a peak goes, in order, to the nodes that are short of their need. */
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t need = esjax_need(esjax_cell(slot, i));
        uint32_t more = need > action[i] ? esjax_least(need - action[i], excess) : 0;
        action[i] += more;
        excess -= more;
    }
}
