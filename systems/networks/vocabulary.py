"""What the words in an entry's name say about it. `accounting.py` makes the decisions.

A name such as `obsNorm.running_mean2` has the words obs, norm, running and mean.
"""

import re


def words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}


def _any_of(text: str) -> re.Pattern[str]:
    return re.compile("|".join(text.split()))


def has(kind: re.Pattern[str], name: str) -> bool:
    """Whether one of the words of `name` is of this kind."""
    return any(kind.fullmatch(word) for word in words(name))


# A statistic, a gain or a limit, which may act on the inputs or the outputs.
SCALING = _any_of(
    r"""
    \w*means? avg averages? medians? \w*std\w* stdev sd dev deviations? vars? variances? cov\w*
    mu sig sigmas? \w*rms \w*scal(e[drs]?|es|ing|ings|ar) sf \w*offsets? \w*shifts? \w*gains?
    \w*norms? \w*normali[sz]\w* \w*standardi[sz]\w* whiten\w* cent(er|re)\w* loc spread iqr
    \w*ranges? spans? \w{0,6}(min|max)(s|im[au]m?)? (min|max)\w+ \w*lims? \w*limits? \w*bounds?
    lb ub lo hi low lower high upper clip\w* clamp\w* sat saturat\w* caps? deadzone deadband
    factors? mult mul multipliers? coefs? coeffs? coefficients? divisors? denom\w* amp amplitudes?
    magnitudes? stats statistics pre post preproc\w* postproc\w* transforms? pca ps
    div divide multiply k k[pdi] goal setpoint equilibrium trim [xyu](mu|sig|sigma|sd|avg|var)
    sign deg rad
    """
)

# A further layer.
LAYER = _any_of(r"w ws weights? kernels? b bs bias biases iw lw w(in|out) b(in|out) intercepts?")

# Something that changes the form of the layers.
STRUCTURE = _any_of(
    r"residual skip shortcut squash\w* omega freq\w* fourier slope temp temperature bn ln"
)

# Something that changes the function if it is switched on: `negate = True`.
SWITCH = _any_of(
    r"neg negat\w* flip\w* invert\w* delta squared? abs symmetri\w* positional encoding wrap\w*"
)

# A name that is only a symbol, as a gain or an offset has in a formula: `s`, `c0`, `ym`.
SYMBOL = _any_of(r"[a-z]_?[0-9]? [xyu]_?[a-z] [a-z]_[xyu] [cms][xyu]")
# The symbols that usually stand for a whole number, such as a size or a step.
COUNT_SYMBOL = _any_of(r"[dehijlmnptv]_?[0-9]? [nd]_[xyu]")

# An activation that a longer text may mention. The words for no activation are too common.
MENTIONED_ACTIVATION = re.compile(
    r"(?<![a-z])(leaky_?relu|p?relu|[cgs]?elu|silu|swish|mish|tanh|sigmoid|soft(?:plus|max|sign)"
    r"|hard_?(?:swish|sigmoid|tanh)|tansig|logsig|poslin|satlins?)(?![a-z])"
)

ACTIVATION = _any_of(
    r"acts? actf\w* activ activations? activationf\w* nonlin\w* transfer transferf\w* nl"
)

# The last layer.
LAST = _any_of(r"out outputs? final last head")

# A quantity that enters or leaves a network.
SIGNAL = _any_of(
    r"""
    in inputs? out outputs? obs observations? act actions? controls? ctrl x y u q states?
    features? torques? forces? thrust
    """
)

# A record of training, whatever the other words and the shape: `max_epochs`, `mean_loss`.
TRAINING = _any_of(
    r"""
    epochs? steps timesteps iters? iterations? episodes? ep lrs? learning loss losses mse rmse
    mae accuracy scores? perf performance rewards? returns grads? gradients? decay patience fail
    seeds? rng optim optimi[sz]ers? adam adamw sgd sched schedul\w* callbacks? loops?
    versions? workers dropout init entropy ent kl penalty reg regulari[sz]\w* noise explor\w*
    elapsed
    """
)

# Usual settings of training, as whole names, which hold a word of scaling or of structure.
TRAINING_SETTING = _any_of(
    r"""
    (\w+_)?(update|save|eval|log|print|train|policy|network|plot|test|val|checkpoint)_freq\w*
    (vf|value|critic|actor|policy|lambda)_coef\w* norm(alize)?_adv\w* max_time (\w+_)?random_state
    opt opt_state use_amp total_it (mean|avg|best|max)_return
    ((mean|avg|max|min|val|test|train|abs|absolute|squared?)_)*(errors?|violations?|success\w*)
    ((val|test|train|best)_)?(acc|r2|f1|costs?) l[12] (\w+_)?top_k k_?folds? gpus? gpu_ids
    milestones (eps|epsilon)_(min|max) (min|max)_(eps|epsilon|samples|buffer|batches)
    limit_\w+_batches
    """
)

# The only records of training that a module's own tensors may be. Any other, such as a
# `reward_scale` or a `dt`, may be used by its `forward`.
MODULE_RECORD = _any_of(r"epochs? steps timesteps iters? iterations? lrs? loss losses mse rng")

# The usual names of the data that a network was fitted to.
DATA_SET = _any_of(r"[xyut]s? inputs outputs targets labels")

# The range to which PPO clips its ratio of probabilities, if it is one small number.
PPO_CLIP = _any_of(r"(ppo_)?clip_(eps|epsilon|range|ratio|coef|param) eps_clip")

# A container of the state of training, at any depth below it.
TRAINER = _any_of(r"optim optimi[sz]ers? adam adamw sgd sched schedul\w* callbacks? loops? rng")

# A container whose own entries are measurements of training: `losses.mean`, `history.acc`.
MEASUREMENTS = _any_of(r"loss losses scores? history metrics? logs?")

# A count or a size, if its value is whole: `max_layer_size`, `hidden_dims`.
SIZE = _any_of(
    r"n num number count sizes? dims? dimensions? shapes? hidden arch architecture units neurons "
    r"widths? depth len length layers"
)

# Settings and data of training, whose shape may fit the network by chance: `betas`, `X_train`.
# A word of scaling still counts: `train_mean`.
INCIDENTAL = _any_of(
    r"""
    train training test val valid validation eval data dataset samples history log logs metrics?
    best step time times timestamp duration dt gamma discount tau betas eps epsilon momentum
    notes? comments? description date created author name info git commit hash path dir device
    """
)

# A text that holds settings, although its name also has an incidental word: `train_config`.
SETTINGS = _any_of(r"cfg conf config\w* args hparams params settings options")

# A part of one network, and never a network by itself: `fc1`, `out`.
PART = _any_of(
    r"""
    fc fcs l layers? lin linear linears dense hidden h in inputs? out outputs? first last final
    head blocks? proj w
    """
)

# The job of a whole network.
ROLE = _any_of(
    r"""
    cbf barrier lyapunov clf controller ctrl policy actor pi critic value vf qf plant dynamics
    target ema teacher student
    """
)
