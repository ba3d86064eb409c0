"""The sections of a case file, with each key's type, default and meaning."""
