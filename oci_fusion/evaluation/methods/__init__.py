"""The methods that OCI is compared with."""
