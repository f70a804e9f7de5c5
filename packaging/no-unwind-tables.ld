/* A panic aborts, so these are never read. The C library's start-up code refers to its own. */
SECTIONS { /DISCARD/ : { *(EXCLUDE_FILE(*crtbeginT.o) .eh_frame) } } INSERT AFTER .text;
