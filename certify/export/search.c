/* ---- The search for the nearest admitted input. Nothing here is trusted. ----
 *
 * A local descent starts at the reference. Since Q is not convex, seeds and a ring of probes then
 * try the region nearer than the best input so far, and any that is admitted starts a new descent.
 * One iteration computes Q at up to SACBF_LANES inputs. With a decay, Q here stands for the function
 * in the slot `searched`, which is never below it.
 */

/* The squared distance to the reference, less the centre's, without cancellation. */
static double cost_of(const sacbf_workspace *w, const double *input)
{
    double total = 0.0;
    EACH_INPUT(i) {
        const double move = input[i] - w->centre[i];
        total += WEIGHT[i] * move * (move + 2.0 * (w->centre[i] - w->reference[i]));
    }
    return total;
}

/* Set the results for the first `count` inputs in the queue: all at once if each has its own slots. */
static void evaluate(sacbf_workspace *w, int count)
{
    const int lanes = SACBF_STORED_LANES > 1 ? count : 1;
    for (int first = 0; first < count; first += lanes) {
        for (int lane = 0; lane < lanes; lane++) {
            double *const input = w->values + lane * SACBF_SLOTS + SACBF_STATES;
            copy_input(input, w->queue[first + lane]);
        }
        run(w->values, SPLIT, INSTRUCTIONS, lanes);
        for (int lane = 0; lane < lanes; lane++) {
            w->results[first + lane] = w->values[lane * SACBF_SLOTS + w->searched];
        }
    }
}

/* Compute Q at the queued inputs. Keep the nearest that is admitted, and the one of least Q. */
static void flush(sacbf_workspace *w)
{
    const int count = w->queued, allowed = count > 0 && w->iterations_left > 0;
    w->queued = 0;
    w->iterations_left -= allowed;
    if (allowed) evaluate(w, count);
    for (int lane = 0; lane < count; lane++) {
        const double value = allowed ? w->results[lane] : NO_NUMBER;
        const double cost = cost_of(w, w->queue[lane]);
        w->results[lane] = value;
        if (isfinite(value) && value < w->least_value) {
            w->least_value = value;
            copy_input(w->least, w->queue[lane]);
        }
        if (isfinite(value) && value <= THRESHOLD && cost < w->best_cost) {
            w->best_cost = cost;
            copy_input(w->best, w->queue[lane]);
        }
    }
}

/* Queue the trial, clipped. A full queue is flushed. */
static void enqueue(sacbf_workspace *w)
{
    EACH_INPUT(i) w->queue[w->queued][i] = clip(w->trial[i], LOW[i], HIGH[i]);
    if (++w->queued == SACBF_LANES) flush(w);
}

/* Set the slopes of Q at the point, and `curvature` = step . (change of slope). Returns the excess.
 * `value` is Q at the point, or NaN if that is yet to be computed. */
static double linearise(sacbf_workspace *w, double value, double *curvature)
{
    *curvature = 0.0;
    for (int first = value != value ? -1 : 0; first < SACBF_INPUTS; first += SACBF_LANES) {
        for (int i = first; i < first + SACBF_LANES && i < SACBF_INPUTS; i++) {
            copy_input(w->trial, w->point);
            if (i >= 0) {
                const double increment = DIFFERENCE * (HIGH[i] - LOW[i]);
                w->trial[i] += w->point[i] + increment <= HIGH[i] ? increment : -increment;
            }
            enqueue(w);
        }
        flush(w);
        if (first < 0) value = w->results[0];
        for (int i = first < 0 ? 0 : first; i < first + SACBF_LANES && i < SACBF_INPUTS; i++) {
            const double increment = w->queue[i - first][i] - w->point[i];
            const double rise = w->results[i - first] - value;
            const double slope = increment != 0.0 ? rise / increment : 0.0;
            *curvature += w->step[i] * (slope - w->tangent[i]);
            w->former[i] = w->slope[i];
            w->tangent[i] = w->slope[i] = slope;
        }
    }
    return value - THRESHOLD;
}

/* How far Q varies over the input box, by its slopes. */
static double span(const sacbf_workspace *w)
{
    double total = 0.0;
    EACH_INPUT(i) total += fabs(w->slope[i]) * (HIGH[i] - LOW[i]);
    return total;
}

/* Set the trial: `share` of the way to the reference, and `push` down the slope, in the box.
 * Returns the change in Q that the slopes predict. */
static double shift(sacbf_workspace *w, double share, double push)
{
    double change = 0.0;
    EACH_INPUT(i) {
        const double aim = w->point[i] + share * (w->reference[i] - w->point[i]);
        w->trial[i] = clip(aim - push * w->slope[i] / WEIGHT[i], LOW[i], HIGH[i]);
        change += w->slope[i] * (w->trial[i] - w->point[i]);
    }
    return change;
}

/* Shift with the least push that removes `excess`, and return it; 0 if none is enough. */
static double project(sacbf_workspace *w, double share, double excess)
{
    double lower = 0.0, upper = ENDLESS, over = 0.0, push, left = excess + shift(w, share, 0.0);
    if (left <= 0.0) return 0.0;
    for (int limit = 0; limit < 2 * SACBF_INPUTS; limit++) {
        const int i = limit / 2;
        const double aim = w->point[i] + share * (w->reference[i] - w->point[i]);
        if (w->slope[i] == 0.0) continue;
        push = (aim - (limit % 2 ? HIGH[i] : LOW[i])) * WEIGHT[i] / w->slope[i];
        if (lower < push && push < upper) {
            const double remaining = excess + shift(w, share, push);
            if (remaining > 0.0) lower = push, left = remaining;
            else upper = push, over = remaining;
        }
    }
    push = upper < ENDLESS ? lower + (upper - lower) * left / (left - over) : lower;
    shift(w, share, push);
    return upper < ENDLESS ? push : 0.0;
}

/* Project on the tangent plane and on the last step's plane, whose excess is `carried`, by finding
 * the right blend of the two. Returns the push, and leaves the blend's excess in `carried`. */
static double project_on_both(sacbf_workspace *w, double share, double excess, double *carried)
{
    double lower = 0.0, upper = 1.0, mix = 0.0, push = 0.0;
    for (int pass = 0; pass < BLEND_ROUNDS; pass++) {
        double fresh = excess, old = *carried;
        push = project(w, share, excess + mix * (*carried - excess));
        EACH_INPUT(i) {
            fresh += w->tangent[i] * (w->trial[i] - w->point[i]);
            old += w->former[i] * (w->trial[i] - w->point[i]);
        }
        if (mix == 0.0 && !(*carried <= excess && old > fresh && old > 0.0)) break;
        if (old > fresh) lower = mix;
        else upper = mix;
        mix = 0.5 * (lower + upper);
        EACH_INPUT(i) w->slope[i] = w->tangent[i] + mix * (w->former[i] - w->tangent[i]);
    }
    *carried = excess + mix * (*carried - excess);
    return push;
}

/* Sequential quadratic programming from the point, with a secant estimate of curvature. No step is
 * longer than `reach`, which shrinks whenever the path turns back. Returns whether it converged
 * to the best input so far. `value` is Q at the point if its slopes are set, or else NaN. */
static int descend(sacbf_workspace *w, double reach, double value)
{
    double multiplier = 0.0, length = 0.0, size = 0.0, carried = 0.0;
    if (value != value) {
        EACH_INPUT(i) w->step[i] = w->slope[i] = w->tangent[i] = 0.0;
    }
    for (int pass = 0; pass < DESCENT_STEPS; pass++) {
        double curvature = 0.0, share, gain = 0.0, distance = 0.0, alignment = 0.0, wanted = 0.0;
        const int known = pass == 0 && value == value;
        const double excess = known ? value - THRESHOLD : linearise(w, NO_NUMBER, &curvature);
        const double scale = span(w);
        if (w->iterations_left <= 0 || !(0.0 < scale && scale < ENDLESS)) return 0;
        share = multiplier * curvature > 0.0 ? length / (length + multiplier * curvature) : 1.0;
        multiplier = project_on_both(w, share, excess + INSIDE * scale, &carried) / share;
        EACH_INPUT(i) {
            const double move = w->trial[i] - w->point[i], away = w->point[i] - w->reference[i];
            gain -= WEIGHT[i] * move * (away + 0.5 * move);
            distance += WEIGHT[i] * away * away;
            alignment += WEIGHT[i] * move * w->step[i];
            if (move != 0.0) wanted = clip(fabs(move) / (HIGH[i] - LOW[i]), wanted, ENDLESS);
        }
        if (excess <= 0.0 && gain <= TOLERANCE * EXTENT * sqrt(distance)) {
            return cost_of(w, w->point) <= w->best_cost + RING_GAP * EXTENT * sqrt(distance);
        }
        if (wanted < DIFFERENCE) return 0;
        if (alignment < 0.0) reach = clip(0.6 * size, 10.0 * INSIDE, ENDLESS);
        size = wanted < reach ? wanted : reach;
        length = 0.0;
        EACH_INPUT(i) {
            w->step[i] = (w->trial[i] - w->point[i]) * size / wanted;
            w->point[i] = clip(w->point[i] + w->step[i], LOW[i], HIGH[i]);
            length += WEIGHT[i] * w->step[i] * w->step[i];
            carried += w->slope[i] * w->step[i];
        }
    }
    return 0;
}

/* A linearised step is a short correction straight down the slope, for where Q is nearly linear.
 * Take the slopes at the centre, where Q is `value`. Returns by how much Q should fall. */
static double needed_decrease(sacbf_workspace *w, double value)
{
    double curvature, excess;
    copy_input(w->point, w->centre);
    EACH_INPUT(i) w->step[i] = w->slope[i] = w->tangent[i] = 0.0;
    excess = linearise(w, value, &curvature);
    return excess + INSIDE * span(w);
}

/* Set the trial where the slopes predict `stretch` times that decrease, if that is near. */
static int linearised_step(sacbf_workspace *w, double decrease, double stretch)
{
    const double longest = LONGEST_LINEARISED * EXTENT;
    double length = 0.0;
    if (w->iterations_left <= 0 || !(fabs(stretch - 1.0) <= MOST_MISMATCH)) return 0;
    if (!(project(w, 1.0, stretch * decrease) > 0.0)) return 0;
    EACH_INPUT(i) length += WEIGHT[i] * (w->trial[i] - w->centre[i]) * (w->trial[i] - w->centre[i]);
    w->iterations_left -= length <= longest * longest;
    return length <= longest * longest;
}

/* Whether an input with this Q is inside, and as near the boundary as a descent would come. */
static int is_near_boundary(const sacbf_workspace *w, double value)
{
    return value <= THRESHOLD && THRESHOLD - value <= (INSIDE + TOLERANCE) * span(w);
}

/* Try the expert's input and the seeds, where they cost less than `limit`. */
static void try_seeds(sacbf_workspace *w, double limit)
{
    for (long row = ACTIONS ? 0 : -1; row < SEED_COUNT; row++) {
        EACH_INPUT(i) {
            const double seed = row >= 0 ? SEEDS[row][i] : w->values[EXPERT_SLOT[i]];
            w->trial[i] = clip(seed, LOW[i], HIGH[i]);
        }
        if (cost_of(w, w->trial) < limit) enqueue(w);
    }
}

/* Try inputs all around the centre, each a little nearer to the reference than the best. */
static void try_ring(sacbf_workspace *w)
{
    const double gap = RING_GAP * EXTENT;
    double base = 0.0, cost;
    EACH_INPUT(i) {
        base += WEIGHT[i] * (w->centre[i] - w->reference[i]) * (w->centre[i] - w->reference[i]);
    }
    cost = w->best_cost - gap * (2.0 * sqrt(w->best_cost + base) - gap);
    if (!(cost > 0.0 && w->best_cost > gap * gap)) return;
    for (long row = 0; row < DIRECTION_COUNT; row++) {
        const double *const heading = DIRECTIONS[row];
        double offset = 0.0, radius;
        int blocked = 0;
        EACH_INPUT(i) {
            offset += WEIGHT[i] * heading[i] * (w->centre[i] - w->reference[i]);
            blocked |= heading[i] != 0.0 && w->centre[i] == (heading[i] > 0.0 ? HIGH[i] : LOW[i]);
        }
        if (blocked) continue;
        radius = cost / (offset + sqrt(offset * offset + cost));
        EACH_INPUT(i) w->trial[i] = w->centre[i] + radius * heading[i];
        enqueue(w);
    }
}

/* Search from the centre, where Q is `value` and needed_decrease has taken the slopes.
 * Returns whether `best` holds an input that seems admitted. */
static int nearest(sacbf_workspace *w, double value)
{
    double reach = 1.0;
    for (int start = 0; start < STARTS; start++, reach *= SHRINK) {
        const int converged = descend(w, reach, start == 0 ? value : NO_NUMBER);
        const double before = w->best_cost;
        if (start == 0) try_seeds(w, before);
        if (before < ENDLESS) try_ring(w);
        flush(w);
        if (w->best_cost == before && (before < ENDLESS ? converged : start > 0)) break;
        /* The next descent starts at the first admitted one of a few inputs on the way there. */
        copy_input(w->point, w->best_cost < ENDLESS ? w->best : w->least);
        for (int part = 1; part <= SACBF_LANES; part++) {
            EACH_INPUT(i) {
                w->trial[i] = w->centre[i] + (w->point[i] - w->centre[i]) * part / (SACBF_LANES + 1);
            }
            enqueue(w);
        }
        copy_input(w->point, w->best_cost < ENDLESS ? w->best : w->least);
    }
    return w->best_cost < ENDLESS;
}

/* Leave in `least` the input of least Q: the best seed, refined by a compass search. */
static void lowest(sacbf_workspace *w)
{
    double reach = 0.125;
    try_seeds(w, ENDLESS);
    flush(w);
    for (int pass = 0; pass < COMPASS_ROUNDS; pass++, reach *= 0.5) {
        for (int side = 0; side < 2 * SACBF_INPUTS; side++) {
            copy_input(w->trial, w->least);
            w->trial[side / 2] += (side % 2 ? reach : -reach) * (HIGH[side / 2] - LOW[side / 2]);
            enqueue(w);
        }
        flush(w);
    }
}
