/* What can be made to go wrong with a simulated device, and with a converter's echo. */
#ifndef KELLER_SIM_FAULTS_H
#define KELLER_SIM_FAULTS_H

#include <stdbool.h>
#include <stdint.h>

#define SIM_ANY_FUNCTION 256U
#define SIM_FOR_GOOD UINT32_MAX

/* Picks the requests that a fault strikes. All zeros picks none. */
struct sim_trigger {
    unsigned function; /* a code, or SIM_ANY_FUNCTION */
    uint32_t times;    /* still to strike, or SIM_FOR_GOOD */
    uint32_t skip;     /* matching requests that pass first */
};

/* The request is not carried out, and gets this exception. */
struct sim_refusal {
    struct sim_trigger when;
    uint8_t code;
};

/* Shares are in percent of the replies. */
struct sim_faults {
    bool dead;  /* see sim_bus_withdraw_replies() */
    bool noisy; /* 00 before and FF after each reply */
    double dropped;
    double corrupted;
    double cut;
    double in_pieces;
    double late;
    double late_min_ms;
    double late_max_ms;
    int muted_function; /* carried out once without a reply; -1 for none */

    /* The first of these three that strikes decides. */
    struct sim_trigger ignored; /* neither carried out nor answered */
    struct sim_refusal passing_refusal;
    struct sim_refusal lasting_refusal;
};

/* How other makers' devices depart from the Modbus specification, for good. */
struct sim_quirks {
    bool ignores_other_functions; /* instead of answering with exception 1 */
    bool ignores_other_registers; /* and with exception 2 */
    bool is_relay;                /* has only functions 1 and 5 */
    bool counts_in_two_bytes;
    bool has_wide_registers; /* of four bytes */
    double deaf_ms;          /* after each of its replies */
    double confused_ms;      /* after a frame that is no Modbus, until the wire is silent so long */
    uint32_t first_register;
    uint32_t register_count; /* 0: all from there on */
};

/* The devices get the request intact all the same. Shares are in percent of the requests. */
struct sim_echo_faults {
    double lost;
    double damaged; /* by one bit */
    struct sim_trigger lose;
    struct sim_trigger damage;
};

static inline struct sim_faults sim_no_faults(void)
{
    return (struct sim_faults){.late_min_ms = 100, .late_max_ms = 450, .muted_function = -1};
}

/* Counts a request against the trigger. */
static inline bool sim_strikes(struct sim_trigger *trigger, uint8_t function)
{
    if (trigger->times == 0 ||
        (trigger->function != function && trigger->function != SIM_ANY_FUNCTION))
        return false;
    if (trigger->skip > 0) {
        trigger->skip--;
        return false;
    }
    if (trigger->times != SIM_FOR_GOOD)
        trigger->times--;
    return true;
}

#endif
