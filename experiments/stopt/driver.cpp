// Trains StOpt's SDDP on the linear programs that run.py writes to standard input.
//
// Usage: driver TARGET TIME_CAP SEED PATHS. Prints the training seconds and the lower bound.
// StOpt keeps its archives in the working directory.
#include <algorithm>
#include <chrono>
#include <iomanip>
#include <iostream>
#include <random>
#include <stdexcept>
#include <string>
#include <vector>

#include <ClpSimplex.hpp>
#include <Eigen/Sparse>
#include <StOpt/sddp/LocalConstRegressionForSDDP.h>
#include <StOpt/sddp/LocalConstRegressionForSDDPGeners.h>
#include <StOpt/sddp/backwardSDDP.h>
#include <StOpt/sddp/forwardSDDP.h>

namespace {

using Eigen::ArrayXd;
using Regressor = StOpt::LocalConstRegressionForSDDP;

constexpr double kViolation = 1e-6;   // Above Clp's tolerance, so no row is added twice.
constexpr double kFloor = -1e6;       // Bounds a cost-to-go column until it has a cut.
constexpr int kKeepFactorization = 7; // Clp keeps its work areas and factors between solves.

// Reads a length and then that many numbers.
template <class T> std::vector<T> read() {
    std::size_t size = 0;
    std::cin >> size;
    std::vector<T> values(size);
    for (T &value : values) std::cin >> value;
    if (!std::cin) throw std::runtime_error("the model on standard input is malformed");
    return values;
}

ArrayXd readArray() {
    const auto values = read<double>();
    return Eigen::Map<const ArrayXd>(values.data(), values.size());
}

// One stage's LP, kept for the whole run so that every solve starts from the last basis.
// Its first columns are the incoming state, fixed by their bounds. Each outcome has its own
// next state and cost-to-go column.
class Program {
public:
    ArrayXd admissible, probabilities;

    Program() {
        admissible = readArray(), probabilities = readArray();
        next_ = read<int>();
        const auto starts = read<int>(), rows = read<int>();
        const ArrayXd entries = readArray(), low = readArray(), high = readArray();
        const ArrayXd cost = readArray(), rowLow = readArray(), rowHigh = readArray();
        columns_ = cost.size(), rows_ = rowLow.size();
        stateCost_ = cost.head(states());
        stateMatrix_ = Eigen::Map<const Eigen::SparseMatrix<double>>(
            rows_, states(), starts[states()], starts.data(), rows.data(), entries.data());
        lp_.setLogLevel(0);
        lp_.loadProblem(columns_, rows_, starts.data(), rows.data(), entries.data(), low.data(),
                        high.data(), cost.data(), rowLow.data(), rowHigh.data());
        for (double probability : probabilities)
            lp_.addColumn(0, nullptr, nullptr, kFloor, COIN_DBL_MAX, probability);
        lp_.scaling(0);
    }

    int states() const { return admissible.size(); }

    // Takes StOpt's cuts, one per column, and drops the rows that never bound in the last sweep.
    void beginSweep(const Eigen::ArrayXXd &cuts) {
        cuts_ = cuts.matrix().transpose();
        std::vector<int> dropped;
        for (std::size_t i = 0; i < used_.size(); ++i)
            if (!used_[i]) dropped.push_back(rows_ + i);
        if (!dropped.empty()) lp_.deleteRows(dropped.size(), dropped.data());
        used_.assign(used_.size() - dropped.size(), false);
    }

    // Returns the optimal value and its slope in the state.
    ArrayXd solve(const ArrayXd &state) {
        for (int i = 0; i < states(); ++i) lp_.setColumnBounds(i, state(i), state(i));
        do {
            lp_.dual(0, kKeepFactorization);
            if (!lp_.isProvenOptimal())
                throw std::runtime_error("Clp ended with status " + std::to_string(lp_.status()));
        } while (addViolatedCuts());
        for (std::size_t i = 0; i < used_.size(); ++i)
            if (lp_.getRowStatus(rows_ + i) != ClpSimplex::basic) used_[i] = true;
        const Eigen::Map<const Eigen::VectorXd> duals(lp_.dualRowSolution(), rows_);
        ArrayXd result(1 + states());
        result << lp_.objectiveValue(), stateCost_ - (stateMatrix_.transpose() * duals).array();
        return result;
    }

    int outcomeAt(double quantile) const {
        int outcome = 0;
        while (outcome + 1 < probabilities.size() && (quantile -= probabilities(outcome)) > 0)
            ++outcome;
        return outcome;
    }

    ArrayXd nextState(int outcome) const {
        ArrayXd state(states());
        for (int i = 0; i < states(); ++i)
            state(i) = lp_.getColSolution()[next_[outcome * states() + i]];
        return state;
    }

private:
    // Adds each outcome's most violated cut: cost-to-go - slope . next state >= intercept.
    bool addViolatedCuts() {
        std::vector<int> starts{0}, columns;
        std::vector<double> entries, low;
        for (int outcome = 0; outcome < probabilities.size(); ++outcome) {
            Eigen::VectorXd point(1 + states());
            point << 1.0, nextState(outcome).matrix();
            Eigen::Index best;
            const double height = (cuts_ * point).maxCoeff(&best);
            if (height <= lp_.getColSolution()[columns_ + outcome] + kViolation) continue;
            for (int i = 0; i < states(); ++i) {
                columns.push_back(next_[outcome * states() + i]);
                entries.push_back(-cuts_(best, 1 + i));
            }
            columns.push_back(columns_ + outcome);
            entries.push_back(1.0);
            starts.push_back(columns.size());
            low.push_back(cuts_(best, 0));
        }
        if (low.empty()) return false;
        lp_.addRows(low.size(), low.data(), nullptr, starts.data(), columns.data(), entries.data());
        used_.resize(used_.size() + low.size(), true);
        return true;
    }

    ClpSimplex lp_;
    int columns_, rows_;
    std::vector<int> next_;
    std::vector<bool> used_;
    ArrayXd stateCost_;
    Eigen::SparseMatrix<double> stateMatrix_;
    Eigen::MatrixXd cuts_;
};

// There is no Markov state, and each LP holds the whole expectation, so one sample is exact.
class Simulator : public StOpt::SimulatorSDDPBase {
public:
    explicit Simulator(int paths) : paths_(paths) {}
    int getNbSimul() const override { return paths_; }
    int getNbSample() const override { return 1; }
    void updateDateIndex(const int &) override {}
    Eigen::VectorXd getOneParticle(const int &) const override { return {}; }
    Eigen::MatrixXd getParticles() const override { return {}; }
    void resetTime() override {}
    void updateSimulationNumberAndResetTime(const int &paths) override { paths_ = paths; }

private:
    int paths_;
};

class Optimizer : public StOpt::OptimizerSDDPBase {
public:
    Optimizer(int dates, unsigned long seed, int paths)
        : programs_(dates), quantiles_(paths), random_(seed) {}

    ArrayXd oneStepBackward(const StOpt::SDDPCutOptBase &cuts,
                            const std::tuple<std::shared_ptr<ArrayXd>, int, int> &state,
                            const ArrayXd &, const int &) const override {
        return programAt(nextDate_, cuts).solve(*std::get<0>(state));
    }

    // Only the visited states matter to a lower bound, so the path's cost is not reported.
    double oneStepForward(const ArrayXd &, ArrayXd &state, ArrayXd &visited,
                          const StOpt::SDDPCutOptBase &cuts, const int &path) const override {
        if (date_ + 1 == static_cast<int>(programs_.size())) return 0.0;
        Program &program = programAt(date_, cuts);
        program.solve(state);
        visited = state = program.nextState(program.outcomeAt(quantiles_[path]));
        return 0.0;
    }

    // Also stratifies the noise: each path draws from its own equal slice of the distribution.
    void updateDates(const double &date, const double &nextDate) override {
        date_ = date, nextDate_ = nextDate, newSweep_ = true;
        for (std::size_t i = 0; i < quantiles_.size(); ++i)
            quantiles_[i] = (i + std::uniform_real_distribution<>()(random_)) / quantiles_.size();
        std::shuffle(quantiles_.begin(), quantiles_.end(), random_);
    }
    ArrayXd oneAdmissibleState(const double &date) override { return programs_[date].admissible; }
    int getStateSize() const override { return programs_[0].states(); }
    std::shared_ptr<StOpt::SimulatorSDDPBase> getSimulatorBackward() const override {
        return std::make_shared<Simulator>(1);
    }
    std::shared_ptr<StOpt::SimulatorSDDPBase> getSimulatorForward() const override {
        return std::make_shared<Simulator>(quantiles_.size());
    }

private:
    Program &programAt(int date, const StOpt::SDDPCutOptBase &cuts) const {
        if (newSweep_) programs_[date].beginSweep(cuts.getCutsAssociatedToTheParticle(0));
        newSweep_ = false;
        return programs_[date];
    }

    mutable std::vector<Program> programs_;
    mutable bool newSweep_ = true;
    std::vector<double> quantiles_;
    std::mt19937_64 random_;
    int date_ = 0, nextDate_ = 0;
};

// Writes what the first backward sweep reads: a regressor and a trial state for each date.
void startArchives(Optimizer &optimizer, int dates) {
    gs::BinaryFileArchive regressors("regressors", "w"), states("states", "w");
    for (int date = 0; date < dates; ++date) {
        const Regressor regressor(date == dates - 1, Eigen::ArrayXXd(), Eigen::ArrayXi());
        regressors << gs::Record(regressor, "Regressor", "Top");
        if (date == 0) continue;
        StOpt::SDDPVisitedStates visited(1);
        visited.addVisitedStateForAll(
            std::make_shared<ArrayXd>(optimizer.oneAdmissibleState(date)), regressor);
        states << gs::Record(visited, "States", "Top");
    }
}

// StOpt's own loop stops on a simulated gap. This one stops on the lower bound and so spends
// nothing on those simulations.
void train(double target, double timeCap, unsigned long seed, int paths) {
    const int count = read<int>().at(0);
    const auto optimizer = std::make_shared<Optimizer>(count, seed, paths);
    const auto backward = optimizer->getSimulatorBackward();
    const auto forward = optimizer->getSimulatorForward();
    const ArrayXd dates = ArrayXd::LinSpaced(count + 1, 0, count);
    const ArrayXd initial = optimizer->oneAdmissibleState(0);
    const StOpt::SDDPFinalCut finalCut(Eigen::ArrayXXd::Zero(1 + initial.size(), 1));

    const auto start = std::chrono::steady_clock::now();
    startArchives(*optimizer, count);
    const auto regressors = std::make_shared<gs::BinaryFileArchive>("regressors", "r");
    const auto cuts = std::make_shared<gs::BinaryFileArchive>("cuts", "w+");
    while (true) {
        const double bound = StOpt::backwardSDDP<Regressor>(optimizer, backward, dates, initial,
                                                            finalCut, regressors, "states", cuts);
        const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
        if (bound >= target || elapsed.count() >= timeCap) {
            std::cout << std::setprecision(17) << elapsed.count() << ' ' << bound << '\n';
            return;
        }
        StOpt::forwardSDDP<Regressor>(optimizer, forward, dates, initial, finalCut, true,
                                      regressors, cuts, "states");
    }
}

} // namespace

int main(int argc, char **argv) {
    try {
        if (argc != 5) throw std::runtime_error("usage: driver TARGET TIME_CAP SEED PATHS");
        train(std::stod(argv[1]), std::stod(argv[2]), std::stoul(argv[3]), std::stoi(argv[4]));
    } catch (const std::exception &error) {
        std::cerr << error.what() << '\n';
        return 1;
    }
}
