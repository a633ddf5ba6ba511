"""What is assumed: who sends (`activity`), through what (`channel`), and how it is observed (`output`).

`model.Model` holds one part of each. A new assumption is one file in one of these folders.
"""
