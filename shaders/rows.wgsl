// One value of the outer lifetime: its mass, and how that lies along the inner one.

const FIRST_PROBES = 4u;
const MAX_PROBES = 24u;
const GAIN = 0.7;
const HIDDEN_DEPTH = 4.0;
const DEPTH = 6.0;
const DROP = 3.0;
const DROP_PER_DEPTH = 2.5;
const LEAST_STEP = 0.2;
const TEMPER = 0.5;
const HOPELESS = 30.0;

// Nodes in ascending order: `log τ` and the log-density there.
var<private> profile: array<vec2f, MAX_PROBES>;
var<private> probes: u32;
var<private> candidate: Candidate;

fn probe(pixel: u32, log_tau: vec2f) -> f32 {
    let node = node_at(log_tau);
    let placement = place_at(pixel, node);
    let mode = middle(placement);
    let fit = log_likelihood(pixel, node, mode.xyz);
    if fit > candidate.centre.log_likelihood {
        candidate.centre = Centre(mode.xyz, fit, placement.centre, node.log_tau);
    }
    let log_density = max(fit + ln(mode.w) + node.log_tau.x + node.log_tau.y, LOWEST);
    candidate.log_density = max(candidate.log_density, log_density);
    candidate.evaluations += 2u;
    return log_density;
}

fn insert_probe(node: vec2f) {
    var at = probes;
    for (; at > 0u && node.x < profile[at - 1u].x; at--) {
        profile[at] = profile[at - 1u];
    }
    profile[at] = node;
    probes++;
}

// Minus the second divided difference at a node; 0 at the ends.
fn bend_at(i: u32) -> f32 {
    if i == 0u || i + 1u == probes {
        return 0.0;
    }
    let before = profile[i] - profile[i - 1u];
    let after = profile[i + 1u] - profile[i];
    return (before.y / max(before.x, 1e-9) - after.y / max(after.x, 1e-9)) / max(before.x + after.x, 1e-9);
}

// Where to look next, and whether to.
fn next_probe(lowest_wanted: f32) -> vec2f {
    let top = candidate.log_density;
    var highest = -HIDDEN_DEPTH;
    var vertex = 0.0;
    var steepest = -1.0;
    var split = 0.0;
    var drop = 0.0;
    var left_bend = 0.0;
    for (var i = 0u; i + 1u < probes; i++) {
        let falls = profile[i].y >= profile[i + 1u].y;
        let high = select(profile[i + 1u], profile[i], falls);
        let toward_low = select(profile[i], profile[i + 1u], falls) - high;
        let below = top - high.y;
        let fall = -toward_low.y;
        let right_bend = bend_at(i + 1u);
        let bulge = max(max(left_bend, right_bend) * toward_low.x * toward_low.x, 1e-9);
        left_bend = right_bend;
        let along = max(bulge - fall, 0.0) / bulge * 0.5;
        let gain = bulge * along * along;
        if gain > GAIN && gain - below > highest {
            highest = gain - below;
            vertex = high.x + max(along, LEAST_STEP) * toward_low.x;
        }
        let score = fall / (DROP + DROP_PER_DEPTH * below);
        if below < DEPTH && score > steepest {
            steepest = score;
            drop = fall;
            split = high.x + clamp(1.4 / max(sqrt(below + fall) - sqrt(below), 1e-3), LEAST_STEP, 0.5) * toward_low.x;
        }
    }
    let climbs = highest > -HIDDEN_DEPTH;
    let wanted = (climbs || steepest > 1.0) && top + max(highest, 0.0) + drop > lowest_wanted;
    return vec2f(select(split, vertex, climbs), f32(wanted));
}

// The tempered integral between two nodes of a profile whose peak is `top`.
fn cell_mass(left: vec2f, right: vec2f, top: f32) -> f32 {
    let fall = max(abs(left.y - right.y) * TEMPER, 0.01);
    return (right.x - left.x) * bounded_exp((max(left.y, right.y) - top) * TEMPER) * (1.0 - bounded_exp(-fall)) / fall;
}

// How far across a cell, from its left, the given share of its tempered integral lies.
fn cell_quantile(left: vec2f, right: vec2f, share: f32) -> f32 {
    let rises = right.y > left.y;
    let fall = max(abs(left.y - right.y) * TEMPER, 0.01);
    let from_high = clamp(select(share, 1.0 - share, rises), 0.0, 1.0);
    let along = clamp(-ln(1.0 - from_high * (1.0 - bounded_exp(-fall))) / fall, 0.0, 1.0);
    return select(along, 1.0 - along, rises);
}

fn integrate_profile(row: ptr<function, Row>) {
    let top = candidate.log_density;
    var tempered = 0.0;
    var mass = 0.0;
    for (var i = 0u; i + 1u < probes; i++) {
        let cell = cell_mass(profile[i], profile[i + 1u], top);
        tempered += cell;
        mass += cell * 0.5 * (bounded_exp((profile[i].y - top) * TEMPER) + bounded_exp((profile[i + 1u].y - top) * TEMPER));
    }
    (*row).log_mass = top + ln(mass);
    (*row).knots[0] = profile[0].x;
    (*row).knots[INNER_KNOTS - 1u] = profile[probes - 1u].x;
    var i = 0u;
    var passed = 0.0;
    var cell = cell_mass(profile[0], profile[1], top);
    for (var knot = 1u; knot + 1u < INNER_KNOTS; knot++) {
        let wanted = tempered * knot_level(knot, INNER_KNOTS);
        while i + 2u < probes && passed + cell <= wanted {
            passed += cell;
            i++;
            cell = cell_mass(profile[i], profile[i + 1u], top);
        }
        let along = cell_quantile(profile[i], profile[i + 1u], (wanted - passed) / max(cell, 1e-30));
        (*row).knots[knot] = profile[i].x + along * (profile[i + 1u].x - profile[i].x);
    }
}

// One team for each of the sixteen new rows of each pixel.
@compute @workgroup_size(TEAM_WORKGROUP)
fn rows(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let item = join_team(group, local);
    let pixel = item % params.pixels;
    let lane = item / params.pixels;
    if lane >= LANES || searches[pixel].done != 0u {
        return;
    }
    let outer = searches[pixel].candidates[lane].outer;
    candidate = Candidate(Centre(), LOWEST, 0u, outer);
    let has_inner = free_lifetimes() == 2u;
    let low = max(outer, params.axes[1].low);
    var next = vec2f(select(outer, low, has_inner), 1.0);
    probes = 0u;
    while next.y > 0.0 {
        insert_probe(vec2f(next.x, probe(pixel, vec2f(outer, next.x))));
        if !has_inner || probes == MAX_PROBES {
            break;
        }
        next = vec2f(low + (params.axes[1].high - low) * f32(probes) / f32(FIRST_PROBES - 1u), 1.0);
        if probes >= FIRST_PROBES {
            next = next_probe(searches[pixel].log_density - HOPELESS);
        }
    }
    if member == 0u {
        var row: Row;
        row.log_tau = outer;
        row.log_mass = candidate.log_density;
        if has_inner {
            integrate_profile(&row);
        }
        searches[pixel].rows[searches[pixel].kept + lane] = row;
        searches[pixel].candidates[lane] = candidate;
    }
}
