// Proximal maps. The output may be the input.

template <class T>
TB_KERNEL soft_threshold(Out<T> out, In<T> x, T threshold, Index n) {
    for_each(n, [=](Index i) { out[i] = x[i] - clamp(T(x[i]), -threshold, threshold); });
}

// Onto a box; between -weight and weight it is the dual projection of anisotropic TV.
template <class T>
TB_KERNEL clip(Out<T> out, In<T> x, T low, T high, Index n) {
    for_each(n, [=](Index i) { out[i] = clamp(T(x[i]), low, high); });
}

template <class T>
TB_KERNEL clip_between(Out<T> out, In<T> x, In<T> low, In<T> high, Index n) {
    for_each(n, [=](Index i) { out[i] = clamp(T(x[i]), T(low[i]), T(high[i])); });
}

template <class T> TB_INLINE void project_vector(Out<T> out, In<T> x, T radius, Index components, Index n, Index i) {
    T squared = 0;
    for (Index c = 0; c < components; ++c) squared += x[c * n + i] * x[c * n + i];
    T factor = into_ball(squared, radius);
    for (Index c = 0; c < components; ++c) out[c * n + i] = factor * x[c * n + i];
}

// n vectors, stored as planes, onto a ball: the dual projection of isotropic TV. Fixed counts vectorise.
template <class T>
TB_KERNEL project_balls(Out<T> out, In<T> x, T radius, Index components, Index n) {
    if (components == 2) for_each(n, [=](Index i) { project_vector<T>(out, x, radius, 2, n, i); });
    else if (components == 3) for_each(n, [=](Index i) { project_vector<T>(out, x, radius, 3, n, i); });
    else for_each(n, [=](Index i) { project_vector<T>(out, x, radius, components, n, i); });
}

// The relaxed dual step of 0.5 * sum(weights * (z - data)^2), given z.
template <class T>
TB_KERNEL data_dual_step(Out<T> y, In<T> z, In<T> data, In<T> weights, T sigma, T relaxation, Index n) {
    for_each(n, [=](Index i) {
        T next = weights[i] * (y[i] + sigma * (z[i] - data[i])) / (weights[i] + sigma);
        y[i] = y[i] + relaxation * (next - y[i]);
    });
}

// The same step without relaxation, on the chosen rows of a stack of arrays. z becomes the change in y.
// `chosen` holds `count` row numbers, where -1 stands for none. Unless `weighted`, all weights are one.
template <class T>
TB_KERNEL data_dual_rows(Out<T> y, Out<T> z, In<T> data, In<T> weights, int weighted, T sigma, In<int> chosen,
                         Index count, Index rows, Index columns, Index n) {
    for_each_pack_by_rows<T>(n / columns, columns, 1, [=](Index line) {
        Index row = chosen[line % count], start = (line / count * rows + row) * columns;
        return [=](Index column) {
            if (row < 0) return;
            auto at = [=](In<T> array) { return load<T>(array + (start + column), columns - column); };
            Pack<T> weight = weighted ? at(weights) : splat<T>(1);
            Pack<T> old = at(y), next = weight * (old + sigma * (at(z) - at(data))) / (weight + sigma);
            store<T>(z + (start + column), next - old, columns - column);
            store<T>(y + (start + column), next, columns - column);
        };
    });
}

// The exact prox of weight * sum |x[i + 1] - x[i]| in linear time, by dynamic programming (N. Johnson, 2013).
// The derivative of the best cost so far is piecewise linear and increasing. Its knots sit in a double-ended
// queue with the jumps in slope and intercept, which are running sums. `work` holds 8 n numbers per signal.
template <class T>
TB_KERNEL tv1d_prox(Out<T> out, In<T> x, Out<double> work, double weight, Index n, Index signals) {
    for_each_task(signals, signals * n, [=](Index signal) {
        In<T> data = x + signal * n;
        Out<double> knot = work + signal * 8 * n, slope_jump = knot + 2 * n, intercept_jump = knot + 4 * n;
        Out<double> low = knot + 6 * n, high = knot + 7 * n;
        Index left = n, right = n - 1;
        double best = 0;
        for (Index i = 0; i < n; ++i) {
            double tail = i ? weight : 0, level = i < n - 1 ? -weight : 0;
            double slope = 1, intercept = -tail - data[i];
            for (; left <= right && slope * knot[left] + intercept < level; ++left) {
                slope += slope_jump[left];
                intercept += intercept_jump[left];
            }
            best = (level - intercept) / slope;
            if (i == n - 1) break;
            --left;
            low[i] = knot[left] = best;
            slope_jump[left] = slope;
            intercept_jump[left] = intercept + weight;

            slope = 1;
            intercept = tail - data[i];
            for (; right > left && slope * knot[right] + intercept > weight; --right) {
                slope -= slope_jump[right];
                intercept -= intercept_jump[right];
            }
            ++right;
            high[i] = knot[right] = (weight - intercept) / slope;
            slope_jump[right] = -slope;
            intercept_jump[right] = weight - intercept;
        }
        for (Index i = n - 1; i >= 0; --i) {
            if (i < n - 1) best = clamp(best, double(low[i]), double(high[i]));
            out[signal * n + i] = T(best);
        }
    });
}
