#include "keller/transcript.h"

#include <string.h>

static enum keller_status replay(const struct keller_noted_reply *noted, struct keller_reply *reply)
{
    reply->exception = 0;
    reply->is_unsent = noted->is_unsent;
    reply->length = sizeof noted->data;
    memcpy(reply->data, noted->data, sizeof noted->data);
    return noted->status;
}

static enum keller_status exchange(void *context, const struct keller_request *request,
                                   struct keller_reply *reply)
{
    struct keller_transcript *transcript = context;
    if (transcript->position < transcript->count)
        return replay(&transcript->replies[transcript->position++], reply);
    transcript->is_paused |= transcript->has_exchanged;
    reply->is_unsent = true;
    if (transcript->is_paused)
        return KELLER_BUSY;

    enum keller_status status = transcript->link.exchange(transcript->link.context, request, reply);
    enum keller_outcome outcome = keller_outcome_of(status);
    bool is_unreplayable = status == KELLER_OK && reply->length > KELLER_NOTED_DATA;
    if (is_unreplayable || transcript->count == KELLER_TRANSCRIPT_SIZE) {
        transcript->count = transcript->position = KELLER_TRANSCRIPT_SIZE;
        return status;
    }
    /* A change that has left must never be sent again. */
    transcript->is_paused = (outcome == KELLER_IN_DOUBT || outcome == KELLER_UNTRIED) &&
                            (reply->is_unsent || !keller_changes_device(request));
    if (transcript->is_paused)
        return KELLER_BUSY;
    struct keller_noted_reply *noted = &transcript->replies[transcript->count++];
    *noted = (struct keller_noted_reply){(uint8_t)status, reply->is_unsent, {0}};
    memcpy(noted->data, reply->data, status == KELLER_OK ? reply->length : 0);
    transcript->position++;
    transcript->has_exchanged = true;
    return status;
}

struct keller_link keller_transcript_run(struct keller_transcript *transcript,
                                         struct keller_link link)
{
    transcript->link = link;
    transcript->position = 0;
    transcript->has_exchanged = transcript->is_paused = false;
    return (struct keller_link){exchange, transcript};
}

bool keller_transcript_ended(struct keller_transcript *transcript)
{
    if (!transcript->is_paused)
        transcript->count = 0;
    return !transcript->is_paused;
}
