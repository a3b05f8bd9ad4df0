use super::stack::Stack;
pub const LIBRARIES: [(&str, fn(&mut Stack)); 0] = [];
pub fn reset_settings() {}
pub fn format_number(value: f64, _: usize) -> String { value.to_string() }
