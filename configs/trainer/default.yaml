# One CPU process. The values are in train.yaml, where a model's recipe can change them.
strategy: auto
