// SOCKS4, and SOCKS5 as in RFC 1928 and RFC 1929.

export const SOCKS_CONNECT = 1;
export const PASSWORD_VERSION = 1;
export const Method = { NONE: 0, PASSWORD: 2, UNACCEPTABLE: 0xff } as const;
export const AddressType = { IPV4: 1, NAME: 3, IPV6: 4 } as const;
export const Socks5Code = { SUCCEEDED: 0, GENERAL: 1, BAD_COMMAND: 7, BAD_ADDRESS_TYPE: 8 } as const;
export const Socks4Code = { GRANTED: 0x5a, REJECTED: 0x5b } as const;
