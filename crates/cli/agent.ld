/* For the agent as an object: one section of code, whose bounds the final link
   will give to the unwinder. Cancellation needs the unwind tables. */
SECTIONS {
    lockprof_text 0 : { *(.text .text.*) }
    .eh_frame 0 : { KEEP(*(.eh_frame)) }
}
