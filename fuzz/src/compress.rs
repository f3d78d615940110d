//! The formats that kernels and layers come in.

use std::io::Write;

pub fn none(bytes: &[u8]) -> Vec<u8> {
    bytes.into()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(bytes: &[u8]) -> Vec<u8> {
    ruzstd::encoding::compress_to_vec(bytes, ruzstd::encoding::CompressionLevel::Fastest)
}

pub fn xz(bytes: &[u8]) -> Vec<u8> {
    let mut encoder =
        lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// LZ4's legacy format, with one block.
pub fn lz4(bytes: &[u8]) -> Vec<u8> {
    const MAGIC: u32 = 0x184c_2102;
    let mut block = vec![0; lz4_flex::block::get_maximum_output_size(bytes.len())];
    let size = lz4_flex::block::compress_into(bytes, &mut block).unwrap();
    let mut frame = MAGIC.to_le_bytes().to_vec();
    frame.extend((size as u32).to_le_bytes());
    frame.extend(&block[..size]);
    frame
}
