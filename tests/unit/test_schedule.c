/* The sharing of the wire, over an hour of simulated time; and the sharing of reads. */
#include "tests/unit/unit.h"

#include "gateway/bus/queue.h"
#include "gateway/bus/schedule.h"
#include "keller/clock.h"
#include "keller/line.h"

#define POLL_TIME (3 * KELLER_MS)
#define PROBE_TIME (50 * KELLER_MS)
#define HOUR (3600 * KELLER_SECOND)

enum {
    LIVE_DEVICES = 8,
    MAX_DEAD = 32
};

struct plant {
    int64_t poll_period;
    int64_t job_time; /* one client that asks again at once; 0 for none */
    size_t dead_devices;
    bool has_background;

    int64_t spent[TASK_COUNT];
    int64_t longest_job_wait;
    int64_t longest_between_probes;
};

static size_t earliest(const int64_t *times, size_t count)
{
    size_t first = 0;
    for (size_t i = 1; i < count; i++)
        first = times[i] < times[first] ? i : first;
    return first;
}

static void run_for_an_hour(struct plant *plant)
{
    struct schedule schedule = {0};
    int64_t polls[LIVE_DEVICES] = {0};
    int64_t probes[MAX_DEAD] = {plant->dead_devices > 0 ? 0 : KELLER_NEVER};
    int64_t job = plant->job_time > 0 ? 0 : KELLER_NEVER;
    for (int64_t now = 0; now < HOUR;) {
        int64_t *poll = &polls[earliest(polls, LIVE_DEVICES)];
        int64_t *probe = &probes[earliest(probes, plant->dead_devices)];
        const struct demand demand = {job, *poll, *probe, PROBE_TIME, plant->has_background, 0};
        int64_t end = now + POLL_TIME;
        enum task task = schedule_next(&schedule, &demand, now, &end);
        if (task == TASK_JOB) {
            plant->longest_job_wait = keller_max(plant->longest_job_wait, now - job);
            job = end = now + plant->job_time;
        } else if (task == TASK_POLL) {
            *poll = keller_max(*poll + plant->poll_period, end);
        } else if (task == TASK_PROBE) {
            plant->longest_between_probes =
                keller_max(plant->longest_between_probes, now - *probe + KELLER_SECOND);
            end = now + PROBE_TIME;
            *probe = end + KELLER_SECOND;
        }
        assert_true(end > now);
        if (task != TASK_NONE)
            schedule_done(&schedule, task, now, end, keller_min(demand.poll_due, demand.job_due));
        plant->spent[task] += end - now;
        now = end;
    }
}

static double share(const struct plant *plant, enum task task)
{
    return (double)plant->spent[task] / (double)HOUR;
}

TEST(any_number_of_dead_devices_takes_under_a_tenth_of_a_busy_bus)
{
    for (size_t dead = 1; dead <= MAX_DEAD; dead *= 32) {
        struct plant polled = {.dead_devices = dead};
        struct plant asked = {
            .poll_period = KELLER_SECOND, .job_time = POLL_TIME, .dead_devices = dead};
        run_for_an_hour(&polled);
        run_for_an_hour(&asked);
        assert_true(share(&polled, TASK_PROBE) > 0.01 && share(&polled, TASK_PROBE) < 0.1);
        assert_true(share(&asked, TASK_PROBE) > 0.01 && share(&asked, TASK_PROBE) < 0.1);
    }
}

TEST(with_time_to_spare_each_of_32_dead_devices_is_probed_within_five_seconds)
{
    struct plant plant = {.poll_period = KELLER_SECOND, .dead_devices = MAX_DEAD};
    run_for_an_hour(&plant);
    assert_true(plant.longest_between_probes < 5 * KELLER_SECOND);
}

TEST(a_job_waits_for_one_poll_at_most_on_a_bus_that_polls_flat_out)
{
    struct plant plant = {.job_time = POLL_TIME * 11 / 10, .has_background = true};
    run_for_an_hour(&plant);
    assert_int_equal(plant.longest_job_wait, POLL_TIME);
}

TEST(long_jobs_leave_the_polls_half_of_the_wire)
{
    struct plant plant = {.job_time = 260 * KELLER_MS};
    run_for_an_hour(&plant);
    assert_near(share(&plant, TASK_POLL), 0.5, 0.02);
}

TEST(background_fetches_get_a_quarter_of_a_bus_without_idle_time)
{
    struct plant plant = {.has_background = true};
    run_for_an_hour(&plant);
    assert_near(share(&plant, TASK_BACKGROUND), 0.25, 0.01);
}

TEST(identical_reads_share_an_exchange_but_never_across_a_write)
{
    /* The queue only compares stations. */
    struct station *stations[] = {(void *)&stations[0], (void *)&stations[1]};
    struct job jobs[] = {
        {.kind = JOB_READ, .station = stations[0], .read = {.first = 2, .count = 2}},
        {.kind = JOB_READ, .station = stations[1], .read = {.first = 2, .count = 2}},
        {.kind = JOB_CHANGE, .changes_device = true, .station = stations[1]},
        {.kind = JOB_READ, .station = stations[0], .read = {.first = 4, .count = 2}},
        {.kind = JOB_READ, .station = stations[0], .read = {.first = 2, .count = 2}},
        {.kind = JOB_CHANGE, .changes_device = true, .station = stations[0]},
        {.kind = JOB_READ, .station = stations[0], .read = {.first = 2, .count = 2}},
    };
    struct queue queue = {0};
    for (size_t i = 0; i < KELLER_COUNT(jobs); i++)
        queue_append(&queue, &jobs[i]);
    queue_take(&queue, &jobs[0]);
    jobs[0].read.registers[1] = 77;
    assert_true(job_with_followers(&jobs[0])->next == &jobs[4] && jobs[4].next == NULL);
    assert_int_equal(jobs[4].read.registers[1], 77);
    assert_int_equal(queue.count, 5);
    assert_false(jobs[6].started);
}

TEST(parity_and_stop_bits_count_in_the_time_on_the_wire)
{
    struct keller_line_settings line = {.baud = 9600};
    assert_int_equal(keller_wire_time(&line, 960), KELLER_SECOND);
    line.parity = KELLER_PARITY_EVEN;
    line.stop_bits = 2;
    assert_int_equal(keller_wire_time(&line, 800), KELLER_SECOND);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_number_of_dead_devices_takes_under_a_tenth_of_a_busy_bus),
        cmocka_unit_test(with_time_to_spare_each_of_32_dead_devices_is_probed_within_five_seconds),
        cmocka_unit_test(a_job_waits_for_one_poll_at_most_on_a_bus_that_polls_flat_out),
        cmocka_unit_test(long_jobs_leave_the_polls_half_of_the_wire),
        cmocka_unit_test(background_fetches_get_a_quarter_of_a_bus_without_idle_time),
        cmocka_unit_test(identical_reads_share_an_exchange_but_never_across_a_write),
        cmocka_unit_test(parity_and_stop_bits_count_in_the_time_on_the_wire),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
