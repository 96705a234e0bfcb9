//! Reading a text file as editors save it.

use std::io::Read;
use std::path::Path;

const MAX_BYTES: u64 = 1 << 20;

pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("it cannot be read: {error}"))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err("it is over 1 MiB, so it is not a config".into());
    }
    let text = decode(bytes).ok_or("it is neither UTF-8 nor UTF-16; save it as UTF-8")?;
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn decode(bytes: Vec<u8>) -> Option<String> {
    // A config begins with a byte-order mark or an ASCII character, so two bytes tell.
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes).ok(),
    };
    let units = bytes.chunks(2).map(|pair| pair.try_into().ok().map(unit));
    String::from_utf16(&units.collect::<Option<Vec<_>>>()?).ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn utf_16_decodes_in_both_byte_orders() {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes = "code = 'é'".encode_utf16().flat_map(order).collect();
            assert_eq!(super::decode(bytes).unwrap(), "code = 'é'");
        }
        assert_eq!(super::decode(b"caf\xe9".to_vec()), None);
    }
}
