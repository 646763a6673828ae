//! What a program links to work with lockprof. It needs none of lockprof to build or to run.

#![no_std]

pub mod mark;
