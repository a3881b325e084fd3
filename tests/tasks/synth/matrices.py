from moepcli.synth_options import Protocol
from moepcli.tasks.synth.cases import make_case


def case(noise, trial=0, *, rank=4, **protocol):
    return make_case(Protocol(**protocol), rank, noise, 0, trial)


def restored(model, data):
    return model.inverse_transform(model.fit_transform(data))


def squared_error(model, made):
    return ((restored(model, made.data) - made.truth) ** 2).sum()
