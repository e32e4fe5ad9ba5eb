"""The native back end beside auto_LiRPA's CROWN. Run `python -m benchmarks.prover`."""
