/* A doubly linked list whose links lie in its members. musl has no sys/queue.h. */
#ifndef GATEWAY_LIST_H
#define GATEWAY_LIST_H

#include <stddef.h>

struct list_link {
    struct list_link *previous;
    struct list_link *next;
    void *member;
};

/* Starts as zeros. */
struct list {
    struct list_link *first;
    struct list_link *last;
};

/* What the link lies in; NULL for none, as past either end. */
static inline void *list_member(const struct list_link *link)
{
    return link ? link->member : NULL;
}

/* These two take a link that is in no list. */
static inline void list_prepend(struct list *list, struct list_link *link, void *member)
{
    *link = (struct list_link){.next = list->first, .member = member};
    *(list->first ? &list->first->previous : &list->last) = link;
    list->first = link;
}

static inline void list_append(struct list *list, struct list_link *link, void *member)
{
    *link = (struct list_link){.previous = list->last, .member = member};
    *(list->last ? &list->last->next : &list->first) = link;
    list->last = link;
}

static inline void list_remove(struct list *list, const struct list_link *link)
{
    *(link->previous ? &link->previous->next : &list->first) = link->next;
    *(link->next ? &link->next->previous : &list->last) = link->previous;
}

#endif
