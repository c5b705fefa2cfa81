/* Any bytes as a report: what loads is compared with the table, and loads again once written. */
#include "tests/fuzz/fuzz.h"

#include "gateway/cli/report_findings.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct report report = {0};
    struct report again = {0};
    struct keller_error error;
    if (!report_parse(&report, data, size, &error)) {
        require(report.count == 0 && strncmp(error.text, "line ", 5) == 0);
        return 0;
    }
    json_t *findings = report_findings(&report);
    require(findings != NULL);
    json_decref(findings);

    char *text = NULL;
    size_t length = 0;
    FILE *stream = open_memstream(&text, &length);
    report_write(&report, stream);
    fclose(stream);
    require(report_parse(&again, (const uint8_t *)text, length, &error));
    require(again.count == report.count);
    for (size_t i = 0; i < report.count; i++)
        require(again.exchanges[i].time_us == report.exchanges[i].time_us &&
                memcmp(again.exchanges[i].reply, report.exchanges[i].reply, REPORT_MAX_REPLY) == 0);
    free(text);
    report_clear(&report);
    report_clear(&again);
    return 0;
}
