// A Gazebo Classic world plugin. Every 50 ms of simulated time it writes each robot's pose and
// wheel angles to a UNIX socket, and waits for the wheel speeds to drive with.
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <gazebo/gazebo.hh>
#include <gazebo/physics/physics.hh>

class Lockstep : public gazebo::WorldPlugin {
 public:
  void Load(gazebo::physics::WorldPtr world, sdf::ElementPtr sdf) override {
    world_ = world;
    sockaddr_un address{AF_UNIX, {}};
    sdf->Get<std::string>("socket").copy(address.sun_path, sizeof(address.sun_path) - 1);
    socket_ = socket(AF_UNIX, SOCK_STREAM, 0);
    if (connect(socket_, reinterpret_cast<sockaddr*>(&address), sizeof(address))) _exit(1);
    update_ = gazebo::event::Events::ConnectWorldUpdateBegin([this](const auto&) { Step(); });
  }

 private:
  void Step() {
    if (steps_++ % std::lround(0.05 / world_->Physics()->GetMaxStepSize())) return;
    std::vector<double> state;
    std::vector<gazebo::physics::JointPtr> wheels;
    for (const auto& model : world_->Models()) {
      if (model->IsStatic()) continue;
      const auto pose = model->WorldPose();
      state.insert(state.end(), {pose.Pos().X(), pose.Pos().Y(), pose.Rot().Yaw()});
      for (const char* name : {"left_joint", "right_joint"}) {
        wheels.push_back(model->GetJoint(name));
        state.push_back(wheels.back()->Position(0));
      }
    }
    std::vector<double> speeds(wheels.size());
    const ssize_t wanted = speeds.size() * sizeof(double);
    send(socket_, state.data(), state.size() * sizeof(double), MSG_NOSIGNAL);
    if (recv(socket_, speeds.data(), wanted, MSG_WAITALL) != wanted) _exit(0);
    for (size_t i = 0; i < wheels.size(); ++i) {
      wheels[i]->SetParam("fmax", 0, 5.0);
      wheels[i]->SetParam("vel", 0, speeds[i]);
    }
  }

  gazebo::physics::WorldPtr world_;
  gazebo::event::ConnectionPtr update_;
  int socket_ = -1;
  long steps_ = 0;
};

GZ_REGISTER_WORLD_PLUGIN(Lockstep)
