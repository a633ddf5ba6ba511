scheme: ideal
bits: null
capacity: null
