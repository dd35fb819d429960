// Newton's method for the fractions.

const MAX_STEPS = 40u;
const SETTLED = 0.3;
const RISE_SHARE = 0.1;
const FIRST_PLACE = vec2f(0.05, 0.95);

struct Centred {
    placement: Placement,
    detected: vec3f,
    steps: u32,
}

fn first_guess(node: Node) -> vec3f {
    let share = select(0.0, 0.4, params.has_short != 0u);
    return detected_at(line_at(node.detected, FIRST_PLACE), vec2f(share, 1.0 - share));
}

fn damp(old: vec3f, to: vec3f) -> vec3f {
    return select(to, to + (old - to) * 0.125, any(to * 8.0 < old));
}

fn fit_fractions(pixel: u32, node: Node, start: vec3f, start_place: vec2f, slack: f32) -> Centred {
    var centred: Centred;
    centred.detected = start;
    centred.placement.centre = start_place;
    loop {
        let quadratic = expand(pixel, node, centred.detected, true);
        centred.placement = place_fractions(quadratic, node.detected, centred.placement.centre, 2u);
        centred.steps++;
        let to = middle(centred.placement).xyz;
        let step = step_to(quadratic, to);
        let stride = max(dot(step, times(quadratic, step)), RISE_SHARE * dot(step, quadratic.gradient));
        if stride <= SETTLED + slack * photons_of(pixel) || centred.steps == MAX_STEPS {
            break;
        }
        centred.detected = damp(centred.detected, to);
    }
    return centred;
}

// With fixed lifetimes: one team for each pixel.
@compute @workgroup_size(TEAM_WORKGROUP)
fn centre(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let pixel = join_team(group, local);
    if pixel >= params.pixels {
        return;
    }
    let node = node_at(vec2f());
    let centred = fit_fractions(pixel, node, first_guess(node), FIRST_PLACE, 0.0);
    if member == 0u {
        let quadratic = centred.placement.quadratic;
        let found = Centre(centred.detected, 0.0, centred.placement.centre, node.log_tau);
        pixels[pixel] = Pixel(found, quadratic.curvature, centred.steps, quadratic.gradient, 0.0, 1u);
    }
}
