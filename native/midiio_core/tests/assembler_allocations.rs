//! Tests that the assembler reuses its buffers. This is a separate test binary because counting
//! allocations replaces the global allocator.

use midiio_core::ump::{Assembler, AssemblerLimits, Fragment, Fragments, SysexFraming};

#[test]
fn a_warm_assembler_does_not_allocate() {
    let mut assembler = Assembler::new(AssemblerLimits::default(), SysexFraming::Standard);
    let payload = vec![7; 50_000];
    let mut delivered = 0;
    let mut assemble = || {
        for packet in Fragments::sysex8(0, 0, &payload) {
            let fragment = Fragment::of(&packet).unwrap();
            assembler.feed(fragment, &mut |whole| delivered += whole.unwrap().payload.len());
        }
    };
    assert!(allocation_counter::measure(&mut assemble).count_total < 20);
    assert_eq!(allocation_counter::measure(&mut assemble).count_total, 0);
    assert_eq!(delivered, 100_000);
}
