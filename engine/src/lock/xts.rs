//! Runs XTS-AES-256 on all blocks of a sector at once.
//!
//! XTS masks each block before and after AES. `xts-mode` hands AES one block at a time, which is several times slower
//! where AES is done in software, as in a browser. So it is only asked for the masks here, and `aes` gets the whole sector.
//! A test holds the result to that of `xts-mode` by itself.

use aes::cipher::consts::{U1, U16};
use aes::cipher::inout::InOut;
use aes::cipher::{
    BlockCipherDecrypt, BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt,
    BlockSizeUser, KeyInit, ParBlocksSizeUser,
};
use aes::{Aes256, Block};
use ampoule_journal::Secret;
use xts_mode::{Xts128, get_tweak_default};

use super::SECTOR_LEN;

type Sector = [u8; SECTOR_LEN];

pub(super) struct Xts {
    data: Aes256,
    masks: Xts128<MaskCipher>,
}

/// The two ciphers under which XTS gives its masks, whatever it is to encrypt.
enum MaskCipher {
    /// In the place of the data's cipher. It turns each block into zeros.
    Zero,
    Tweak(Box<Aes256>),
}

impl Xts {
    pub(super) fn new(data: &Secret, tweak: &Secret) -> Self {
        let [data, tweak] = [data, tweak].map(|key| Aes256::new(key.expose().into()));
        Self { data, masks: Xts128::new(MaskCipher::Zero, MaskCipher::Tweak(tweak.into())) }
    }

    pub(super) fn encrypt(&self, number: u128, sector: &mut Sector) {
        self.with_masks(number, sector, |blocks| self.data.encrypt_blocks(blocks));
    }

    pub(super) fn decrypt(&self, number: u128, sector: &mut Sector) {
        self.with_masks(number, sector, |blocks| self.data.decrypt_blocks(blocks));
    }

    fn with_masks(&self, number: u128, sector: &mut Sector, cipher: impl FnOnce(&mut [Block])) {
        let mut masks = [0; SECTOR_LEN];
        self.masks.encrypt_sector(&mut masks, get_tweak_default(number));
        apply(&masks, sector);
        cipher(Block::slice_as_chunks_mut(sector).0);
        apply(&masks, sector);
    }
}

impl BlockSizeUser for MaskCipher {
    type BlockSize = U16;
}

impl ParBlocksSizeUser for MaskCipher {
    type ParBlocksSize = U1;
}

impl BlockCipherEncrypt for MaskCipher {
    #[inline]
    fn encrypt_with_backend(&self, work: impl BlockCipherEncClosure<BlockSize = U16>) {
        work.call(self);
    }
}

impl BlockCipherEncBackend for MaskCipher {
    #[inline]
    fn encrypt_block(&self, mut block: InOut<'_, '_, Block>) {
        match self {
            Self::Zero => *block.get_out() = Block::default(),
            Self::Tweak(cipher) => cipher.encrypt_block_inout(block),
        }
    }
}

fn apply(masks: &Sector, sector: &mut Sector) {
    for (block, mask) in sector.as_chunks_mut().0.iter_mut().zip(masks.as_chunks().0) {
        *block = (u128::from_ne_bytes(*block) ^ u128::from_ne_bytes(*mask)).to_ne_bytes();
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn sectors_are_those_of_the_xts_mode_crate() {
        let rng = &mut StdRng::seed_from_u64(1);
        for number in [0, 1, 255, 256, u64::MAX.into(), rng.random()] {
            let keys = [(); 2].map(|()| Secret::generate(rng));
            let [data, tweak] = keys.each_ref().map(|key| Aes256::new(key.expose().into()));
            let (xts, plain) = (Xts::new(&keys[0], &keys[1]), rng.random::<Sector>());
            let (mut sector, mut expected) = (plain, plain);
            Xts128::new(data, tweak).encrypt_sector(&mut expected, get_tweak_default(number));
            xts.encrypt(number, &mut sector);
            assert!(sector == expected);
            xts.decrypt(number, &mut sector);
            assert!(sector == plain);
        }
    }
}
