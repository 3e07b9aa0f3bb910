//! The core recipes, against stand-ins that check what each vendor's protocol asks for.

mod b2binpay;
mod convert;
mod convertapi;
mod enconvert;
