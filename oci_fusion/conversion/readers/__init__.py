"""One reader for each type of input message. `conversion.inputs` lists them."""
