/* On an AVR the tables stay in flash. Read an entry as table(i), or with ESJAX_LOAD(table[i]). */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define ESJAX_FLASH PROGMEM
#define ESJAX_LOAD(x)                                                \
    ((__typeof__(x))(sizeof(x) == 1   ? pgm_read_byte(&(x))          \
                     : sizeof(x) == 2 ? pgm_read_word(&(x))          \
                                      : pgm_read_dword(&(x))))
#else
#define ESJAX_FLASH
#define ESJAX_LOAD(x) (x)
#endif
