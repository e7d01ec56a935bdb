//! How far an envelope is padded, so that its length says little about its content.

/// All short texts, all deletions and the usual reactions have this one length.
const MIN_LEN: usize = 128;

/// Rounds `len` up by Padmé, which adds at most 12%. It keeps as many leading bits of a length as it takes to write
/// that length's exponent, so a length gives away O(log log `len`) bits.
pub(crate) fn padded_len(len: usize) -> usize {
    let len = len.max(MIN_LEN);
    let exponent = len.ilog2();
    len.next_multiple_of(1 << (exponent - exponent.ilog2() - 1))
}
