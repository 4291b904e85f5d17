"""The daily model for many series or matched sets, fitted by passes over pieces of them."""
