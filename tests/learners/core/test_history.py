from functools import reduce

from learners.core.history import TrainingEvent, TrainingHistory


def test_the_keys_are_those_of_stored_checkpoints():
    history = reduce(TrainingHistory.after, TrainingEvent, TrainingHistory())
    assert history.key == "first again repair relax enlarge thinner"


def test_a_repair_is_repeated_only_directly_after_another():
    once = TrainingHistory().after(TrainingEvent.REPAIR)
    assert not once.is_repeated_repair
    assert once.after(TrainingEvent.REPAIR).is_repeated_repair
    assert not once.after(TrainingEvent.RELAX).after(TrainingEvent.REPAIR).is_repeated_repair
