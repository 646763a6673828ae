/* For the agent as an object: one section of code, whose bounds the final link
   will give to the unwinder. */
SECTIONS {
    lockprof_text 0 : { *(.text .text.*) }
}
