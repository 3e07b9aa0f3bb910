/* Gathers the code that many processes never run. The kernel maps a program 64 KiB at a time, so scattered among the
   rest it would be resident all the same. A pattern that matches nothing, or too much, does no harm. */
SECTIONS {
  .text.seldom : {
    /* optional features */
    *(.text.*aws_config* .text.*aws_sdk* .text.*aws_s[im]* .text.*aws_runtime* .text.*aws_types* .text.*aws_credential*)
    *(.text.*token*aws* .text.*xmlparser* .text._ZN4time*)
    *(.text.*redis* .text.*combine* .text._ZN3url* .text.*idna* .text.*icu_* .text.*num_bigint*)
    *(.text.*opentelemetry* .text.*prost* .text.*traces*export*)
    /* what only some configs use */
    *(.text.*regex* .text.*aho_corasick* .text.*serde_json_path* .text.*3nom* .text.*governor* .text._ZN4glob*)
    *(.text.*rcgen* .text.*x509_parser* .text.*asn1_rs* .text.*yasna* .text.*proxy*forward*passing*)
    *(.text.*brotli* .text.*miniz_oxide* .text.*flate2* .text.*compression_codecs* .text.ZSTD* .text.HUF* .text.FSE*)
    *(.text.*2h2* .text.*h2..*)
    *(.text.*rustls*6server* .text.*rustls..server*)
    *(.text.*jsonwebtoken* .text.*3sfv* .text.*http_auth* .text.*http_signature* .text.*oauth1* .text.*secret*vault*)
    *(.text._ZN3aes* .text.*_aes..* .text.*mldsa* .text.*ml_dsa* .text.*p521* .text.*asn1* .text.*ASN1*)
    /* the other commands, and errors */
    *(.text.*3cli7explain* .text.*3cli4init* .text.*3cli5login* .text.*3cli3run* .text.*3cli5check* .text.*sign_in*)
    *(.text.*clap_complete* .text.*clap_builder*output* .text.*clap_builder*error* .text.*annotate_snippets*)
    *(.text.*gimli* .text.*addr2line* .text.*rustc_demangle* .text.*backtrace_rs*)
    *(.text.*core..fmt..Debug* .text._ZN42_$LT$$RF$T* .text.*core..error..Error* .text._ZN4core5error*)
    *(.text.unlikely.*)
  }
} INSERT AFTER .text;
